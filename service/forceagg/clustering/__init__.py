"""Find the units among objects, from their positions, their evidence and the catalogue.

Nothing here has I/O or a clock. Start at clusterer.py. docs/clustering.md explains the model.
"""

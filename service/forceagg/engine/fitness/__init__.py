"""The paper's fitness and mass (Eqs. 27 to 35): exact, sampled and rare. Start at scoring.py."""

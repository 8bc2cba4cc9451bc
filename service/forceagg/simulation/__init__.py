"""Seeded, invented sightings: for the demo, and for judging a catalogue."""

"""From a message to what it says, checked against a catalogue. Start at reader.py."""

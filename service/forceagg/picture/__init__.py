"""The force on a map: positions, symbols, GeoJSON and Cursor-on-Target."""

"""The file format of a saved fit: plain records in and out."""

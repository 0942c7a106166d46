"""Results on disk. This package sees only named arrays and attributes."""

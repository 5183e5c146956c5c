"""Sources: files, folders and arrays, read window by window."""

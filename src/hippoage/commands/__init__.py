"""One thin module a command: config in, library calls, files out."""

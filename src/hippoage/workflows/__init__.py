"""A function for each command: typed settings in, a result out, with the output folder and its record."""

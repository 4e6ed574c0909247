"""The command line: words in, typed settings out. Only this package composes with Hydra."""

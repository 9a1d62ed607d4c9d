"""The command line: parse, call the library, print. Private."""

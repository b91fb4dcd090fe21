"""The command line. It parses, calls the library and prints; heavy imports wait until a command runs."""

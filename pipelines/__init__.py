"""Tables, files, the store, reports and the command line."""

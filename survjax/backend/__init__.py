"""All that knows of XLA: compiling, shape classes, the store of executables, and guards."""

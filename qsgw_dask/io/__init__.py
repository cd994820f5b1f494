"""What is read and written: structure files, inputs and the run store."""

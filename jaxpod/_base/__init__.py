"""What every layer stands on: pytrees, input checks, devices and progress bars."""

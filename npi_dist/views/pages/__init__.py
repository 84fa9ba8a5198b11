"""What each kind of report holds, whatever its format."""

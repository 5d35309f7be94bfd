"""What each command does once its options are parsed. Each returns its exit status."""

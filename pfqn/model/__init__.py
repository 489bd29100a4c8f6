"""What the user wrote: immutable data, its schema, its readers and its features."""

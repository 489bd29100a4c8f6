"""What an arriving job sees, and how long a job takes."""

"""Results and classifications as text: tables for people, and CSV for spreadsheets."""

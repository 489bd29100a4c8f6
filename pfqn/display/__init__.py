"""Rows and curves as text, HTML, data frames and figures. It knows nothing of what they mean."""

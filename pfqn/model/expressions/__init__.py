"""The expression language of model files: its parser, and its values at one count or many."""

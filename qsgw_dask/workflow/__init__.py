"""The cycle manager and the builders of its graphs."""

"""The GW step, and the methods that are made of it. Nothing here knows where it is computed."""

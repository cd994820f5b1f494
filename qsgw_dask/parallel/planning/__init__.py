"""What a run will take, and the blocks that make it fit."""

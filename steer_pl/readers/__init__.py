"""From labs' files to Recordings: each format gives clips, which are then put on a grid and joined. Private."""

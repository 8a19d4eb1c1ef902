"""From many images' statistics to profiles. Knows arrays only."""

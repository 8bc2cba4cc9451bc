"""What is believed of objects: count and type sets, Dempster's rule, and Eq. 16."""

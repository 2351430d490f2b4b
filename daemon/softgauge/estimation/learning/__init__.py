"""What is learned slowly, from days of windows: the noise, and the fixed traits of plant and instruments."""

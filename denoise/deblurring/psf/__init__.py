"""PSFs: from `formulas`, from a microscope's `optics`, or `measured` and put in order."""

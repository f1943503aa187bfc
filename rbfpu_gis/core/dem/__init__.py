"""From a data set to the cells of a DEM: the plan, the stages of the fit, masks and tiles."""

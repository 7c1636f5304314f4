"""Images, grids, transforms and resampling, in world RAS+ mm. Nothing here touches a file."""

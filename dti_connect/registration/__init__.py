"""Register two images by their local correlation, as FSL's FLIRT and FNIRT or ANTs would.

Every transform maps *points* of the fixed image to points of the moving one, in world RAS+ mm. That
is the direction needed to resample the moving image onto the fixed one.

- `to_reference` registers a scan to the anatomical reference, and that to the template.
- `template_fit` registers the template to a whole head, for brain extraction.
- `search`, `linear` and `deformable` are the initial, the rigid or affine, and the non-linear step.
- `brains` prepares the images, and `levels` evaluates the similarity at one resolution.
- `ants` uses ANTs in place of the built-in steps.
"""

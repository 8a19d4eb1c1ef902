"""Points that two frames both show. Their ratio is the fall-off's, whatever the scene.

Tuned numbers here are by trial on eight real archives (aerial surveys and photogrammetry) and one
mosaic of microscope tiles, unless they say otherwise.
"""

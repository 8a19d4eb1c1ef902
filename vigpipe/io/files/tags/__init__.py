"""What EXIF, XMP, ICC profiles and maker notes say of an image. Damage reads as unknown."""

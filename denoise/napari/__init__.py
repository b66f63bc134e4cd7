"""The napari plugin. napari finds its widgets through napari.yaml, so importing this needs no Qt."""

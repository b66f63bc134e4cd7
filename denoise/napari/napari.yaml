name: denoise-inverse
display_name: Denoise and Deblur
categories: [Image Processing]
contributions:
  commands:
    - id: denoise-inverse.denoise
      title: Denoise an image layer
      python_name: denoise.napari.widgets:DenoiseWidget
    - id: denoise-inverse.deblur
      title: Deblur an image layer
      python_name: denoise.napari.widgets:DeblurWidget
  widgets:
    - command: denoise-inverse.denoise
      display_name: Denoise
    - command: denoise-inverse.deblur
      display_name: Deblur

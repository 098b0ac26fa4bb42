format: jb-book
root: book/index
parts:
  - caption: The model
    numbered: 1
    chapters:
      - file: book/01-tv-to-tgv
      - file: book/02-staggered-grids
      - file: book/03-handcrafted-filters
      - file: book/04-solving
      - file: book/05-gamma-convergence
  - caption: Reference
    chapters:
      - file: book/bibliography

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
  - caption: Learning
    numbered: 1
    chapters:
      - file: book/06-gradients
      - file: book/07-learning
      - file: book/08-synthetic-images
      - file: book/09-photographs
  - caption: Beyond the paper
    numbered: 1
    chapters:
      - file: book/10-travel
      - file: book/11-inverse-problems
      - file: book/12-weights
      - file: book/13-real-noise
      - file: book/14-jpeg
      - file: book/15-volumes
      - file: book/16-mri
      - file: book/17-third-order
  - caption: Reference
    chapters:
      - file: book/install
      - file: book/teaching
      - file: book/convex
      - file: book/glossary
      - file: book/notation
      - file: book/your-images
      - file: book/command-line
      - file: book/training
      - file: book/gpu
      - file: book/api
      - file: book/solver
      - file: book/speed
      - file: book/results
      - file: book/paper
      - file: book/contributing
      - file: book/bibliography

name: fluidlib
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - cloudpickle>=2.2
  - distributed>=2024.8
  - ipywidgets>=8.1
  - jupyterlab>=4.2
  - matplotlib>=3.8
  - mypy>=1.11
  - nbclient>=0.10
  - nbconvert>=7.16
  - nbval>=0.11
  - numpy>=1.26
  - openpyxl>=3.1
  - pandas>=2.1
  - pytest>=8
  - ruff>=0.8
  - scipy>=1.12
  - sympy>=1.12
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2024.1
  - pip
  - pip:
      - playwright>=1.45
      - -e .

name: flu
model:
  python: model.py:simulate
parameters:
  beta: {min: 0.5, max: 5, start: 1}        # infections a day for each sick boy, at first
  gamma: {min: 0.01, max: 2, scale: log}    # recoveries a day for each sick boy
  pupils: {value: 763}
constraints: ["gamma <= beta"]
targets:
  - file: observed.csv
    index: [day]
    columns: [in_bed]

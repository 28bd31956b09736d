name: clinic
model:
  build: [cc, -O2, -o, clinic, clinic.c, -lm]
  command: [./clinic, "{rate}", "{minutes}", "{patience}", "{seed}"]
  output: stdout
parameters:
  rate: {min: 1, max: 12}                     # patients an hour, on average
  minutes: {min: 2, max: 30}                  # of a consultation
  patience: {min: 5, max: 240, scale: log}    # the wait, in minutes, that patients put up with
targets:
  - file: synthetic_hours.csv
    index: [hour]
loss: relative

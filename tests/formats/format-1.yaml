version: 1
name: "A \"mixed\" model\\\né中\U0001F600"
blocking: Stop
deadlock: swap
parameters:
  mu: 35.0
  third: 1/3
  lambda: mu * third
  stations: 1.0e-09
population_limits:
  max: 50
classes:
  batch:
    population: 2
  idle:
    population: 0
  web:
    min: 1
    max: 9
    arrival_factors:
    - 1
    - 0.5
    departure_factors: min(n, 1)
regions:
  'no':
    stations:
    - cpu
    - '1'
    min: 0
    max: 8
stations:
  cpu:
    rate: mu
    rate_factors: 1 + n[web] / 10
    capacity: 6
    acceptance:
    - 1
    - 0.9
    servers: 2
    discipline: PS
    classes:
      batch:
        mean: 2
        routing: 1:idle
        capacity: 1
      web:
        routing:
          d.1 é: third
          exit: 2/3
        arrival_rate: lambda
    groups:
      all:
        classes:
        - batch
        - web
        capacity: 5
        acceptance:
        - 1.0
  '1':
    service:
      D0:
      - - -2
        - 0
      - - 0
        - -4
      D1:
      - - 0
        - 2
      - - 4
        - 0
    routing: cpu:batch
    servers: inf
  d.1 é:
    service:
      distribution: erlang
      mean: unset
      phases: 3
    routing:
      cpu: 1 / (1 + jobs[cpu])
      exit: 1 - 1 / (1 + jobs[cpu])
    waiting_room: 0
    blocking: RS-FD
  'null':
    saturated: true
    classes:
      web:
        service:
          alpha:
          - 1
          T:
          - - -1
        routing: exit

format: relief-target
version: 1
units: mm
dictionary: DICT_6X6_1000
columns: 10
rows: 10
square: 3.2
marker: 2.4
faces:
  - {origin: [-16, -16, -20], x_axis: +x, y_axis: +y}
  - {origin: [-20, -16, -16], x_axis: +y, y_axis: +z}
  - {origin: [-16, 20, -16], x_axis: +x, y_axis: +z}
  - {origin: [20, 16, -16], x_axis: -y, y_axis: +z}
  - {origin: [-16, 16, 20], x_axis: +x, y_axis: -y}
  - {origin: [-16, -20, 16], x_axis: +x, y_axis: -z}

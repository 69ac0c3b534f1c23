model House "One heated room, with a wall of two layers and a window to the south"
  record Layer
    parameter Real d(unit = "m", min = 0.02, max = 0.5) "Thickness";
    parameter Real k(unit = "W/(m.K)") "Conductivity";
  end Layer;

  model Wall "Its heat is stored in the middle of the masonry"
    parameter Real A(unit = "m2") = 160 "Area, with the roof";
    parameter Layer layer[2](d = {0.15, 0.1}, k = {1.0, 0.035}) "Masonry, then insulation";
    parameter Real c(unit = "J/(m3.K)") = 1.6e6 "Heat capacity of the masonry";
    Real T(unit = "degC", start = 20, fixed = true);
    Real inside(unit = "degC"), outside(unit = "degC");
    Real Q(unit = "W") "From the room into the wall";
  equation
    Q = A * (inside - T) / (0.13 + layer[1].d / (2 * layer[1].k));
    A * layer[1].d * c * der(T) = Q - A * (T - outside) / (layer[1].d / (2 * layer[1].k) + layer[2].d / layer[2].k + 0.04);
  end Wall;

  model Room
    parameter Real C(unit = "J/K", min = 5e5, max = 2e7) = 3e6 "Heat capacity of the air and the furniture";
    Real T(unit = "degC", start = 20, fixed = true);
  end Room;

  function ramp "max(x, 0), with its corner rounded"
    input Real x;
    output Real y;
  algorithm
    y := (x + sqrt(x ^ 2 + 0.01)) / 2;
  end ramp;

  parameter Real window(unit = "m2", min = 2, max = 30) = 8 "Glazed area";
  parameter Real leakage(unit = "W/K", min = 5, max = 150) = 40 "Heat that is lost with fresh air";
  parameter Real heater(unit = "W/K") = 1500 "Gain of the thermostat, which is set to 21 degC";
  Wall wall;
  Room room;
  input Real T_out(unit = "degC") "Outdoor temperature";
  input Real sun(unit = "W/m2") "Irradiance on the window";
  output Real power(unit = "W") "Of the heater";
  output Real energy(unit = "kW.h", start = 0, fixed = true) "Of the heater, so far";
equation
  wall.inside = room.T;
  wall.outside = T_out;
  power = heater * ramp(21 - room.T);
  room.C * der(room.T) = power + 200 + 0.5 * window * sun - wall.Q - (leakage + 1.1 * window) * (room.T - T_out);
  der(energy) = power / 3.6e6;
  annotation(experiment(StopTime = 259200, Interval = 900, Tolerance = 1e-6));
end House;

"""A stand-alone solver, as a legacy code would be: it reads a deck and prints six digits.

A tapered cantilever of 40 stations under a tip load and a side load. It reports the greatest
stress of any station, the tip's deflection and the mass. Units are N, mm and kg.
"""

import sys

STATIONS, LENGTH, TAPER, DENSITY = 40, 600.0, 0.35, 7.85e-6

with open(sys.argv[1]) as deck:
    width, height, load, side_load, modulus = map(float, deck.read().split())

stress = deflection = mass = 0.0
for station in range(STATIONS):
    arm, step = LENGTH * (1 - (station + 0.5) / STATIONS), LENGTH / STATIONS
    depth = height * (TAPER + (1 - TAPER) * arm / LENGTH)
    stress = max(stress, 6 * arm * (load / depth + abs(side_load) / width) / (width * depth))
    deflection += 12 * load * arm**2 / (modulus * width * depth**3) * step
    mass += DENSITY * width * depth * step

print(f"{stress:.6g} {deflection:.6g} {mass:.6g}")

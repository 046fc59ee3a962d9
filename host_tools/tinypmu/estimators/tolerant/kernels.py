"""The loops of a fit, compiled. The Jacobian is complex, by rows (CSR), against a real state."""

import numpy as np

from tinypmu.estimators.algebra.compiled import compiled

SIZE, ANGLE, CHARGING, TAP, SHIFT = range(5)
"""An element's states: the share by which its impedance is too high in the file, the same in quadrature,
the share by which its charging is too low, and the logarithm and angle of its ratio over the file's."""


@compiled
def evaluate(
    voltage_pu: np.ndarray,
    elements: np.ndarray,
    terms_pu: np.ndarray,
    columns_pu: np.ndarray,
    layout: tuple,
    jacobian: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By row: what the network gives, and what the impedances' errors add. By port: the series and shunt
    currents without those errors. `columns_pu` are the currents that the errors scale. Adds to `jacobian`.
    """
    row, bus, entry, term_port, is_shunt, turns, port_row, port_element, port_entries, rows = layout
    network_pu, added_pu = np.zeros(rows, np.complex128), np.zeros(rows, np.complex128)
    currents_pu = np.zeros_like(columns_pu)
    for term in range(len(terms_pu)):
        admittance = terms_pu[term]
        if term < len(term_port):
            port = term_port[term]
            both, either = turns[0, term] + turns[1, term], turns[0, term] - turns[1, term]
            if both:
                own = elements[port_element[port]]
                admittance *= np.exp(-complex(both * own[TAP], either * own[SHIFT]))
            current = admittance * voltage_pu[bus[term]]
            currents_pu[1 if is_shunt[term] else 0, port] += current
            if both:
                jacobian[port_entries[port, TAP]] -= both * current
                jacobian[port_entries[port, SHIFT]] -= 1j * either * current
        network_pu[row[term]] += admittance * voltage_pu[bus[term]]
        jacobian[entry[term]] += admittance
        jacobian[entry[term] + 1] += 1j * admittance
    for port in range(len(port_row)):
        own, series, shunt = elements[port_element[port]], columns_pu[0, port], columns_pu[1, port]
        added_pu[port_row[port]] += complex(own[SIZE], own[ANGLE]) * series + own[CHARGING] * shunt
        jacobian[port_entries[port, SIZE]] = series
        jacobian[port_entries[port, ANGLE]] = 1j * series
        if port_entries[port, CHARGING] >= 0:
            jacobian[port_entries[port, CHARGING]] = shunt
    return network_pu, added_pu, currents_pu


@compiled
def normal_matrix(
    starts: np.ndarray, jacobian: np.ndarray, weights: np.ndarray, slots: np.ndarray, slot_count: int
) -> np.ndarray:
    """`slots` has a place for each pair of a row's entries, the first no later than the second."""
    matrix, pair = np.zeros(slot_count), 0
    for row in range(len(weights)):
        for first in range(starts[row], starts[row + 1]):
            weighted = weights[row] * jacobian[first]
            for second in range(first, starts[row + 1]):
                matrix[slots[pair]] += (
                    weighted.real * jacobian[second].real + weighted.imag * jacobian[second].imag
                )
                pair += 1
    return matrix


@compiled
def add_pull(
    starts: np.ndarray, columns: np.ndarray, jacobian: np.ndarray, pull: np.ndarray, descent: np.ndarray
) -> np.ndarray:
    for row in range(len(pull)):
        for entry in range(starts[row], starts[row + 1]):
            descent[columns[entry]] += (
                jacobian[entry].real * pull[row].real + jacobian[entry].imag * pull[row].imag
            )
    return descent


@compiled
def row_spread(
    starts: np.ndarray,
    jacobian: np.ndarray,
    covariance: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    used: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By row, used or not: its redundancy, and the factors on its residual and on that residual's conjugate
    whose sum is the row's error if all the others are right.
    """
    redundancy, gain, mirror_gain = (
        np.empty_like(weights),
        np.empty_like(weights),
        np.zeros(len(weights), np.complex128),
    )
    pair = 0
    for row in range(len(weights)):
        even, uneven, size = 0.0, 0j, 0.0
        for first in range(starts[row], starts[row + 1]):
            for second in range(first, starts[row + 1]):
                other = jacobian[second] * (covariance[slots[pair]] * (1 if first == second else 2))
                term = jacobian[first].real * other.real + jacobian[first].imag * other.imag
                even, uneven, size = even + term, uneven + jacobian[first] * other, size + abs(term)
                pair += 1
        # The fit takes variance from the residual of a row that it used, and adds to that of another.
        signed = -weights[row] if used[row] else weights[row]
        redundancy[row], uneven = 2 + signed * even, signed * uneven
        rounding, spread = 1e-4 + 1e-13 * weights[row] * size, abs(uneven)
        major, minor = max(redundancy[row] + spread, rounding), max(redundancy[row] - spread, rounding)
        gain[row] = 1 / major + 1 / minor
        if spread > 0:
            mirror_gain[row] = (1 / major - 1 / minor) * uneven / spread
    return redundancy, gain, mirror_gain


@compiled
def unnoticed_sway(
    starts: np.ndarray,
    columns: np.ndarray,
    jacobian: np.ndarray,
    covariance: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    errors_pu: np.ndarray,
    gate: float,
    buses: int,
) -> np.ndarray:
    """By bus: how far the error of one of its rows would move it, if that leaves chi-square under `gate`."""
    sway_pu, pair = np.zeros(buses, np.complex128), 0
    pulls, moves = np.empty((2, np.diff(starts).max()))
    for row in range(len(weights)):
        top, count = starts[row], starts[row + 1] - starts[row]
        for entry in range(count):
            pulls[entry], moves[entry] = (
                weights[row] * (np.conj(jacobian[top + entry]) * errors_pu[row]).real,
                0,
            )
        evidence = weights[row] * (errors_pu[row].real ** 2 + errors_pu[row].imag ** 2)
        for first in range(count):
            for second in range(first, count):
                moves[first] += covariance[slots[pair]] * pulls[second]
                if second > first:
                    moves[second] += covariance[slots[pair]] * pulls[first]
                pair += 1
            evidence -= pulls[first] * moves[first]
        for entry in range(0, count if evidence < gate else 0, 2):
            bus = columns[top + entry] // 2
            if bus < buses and abs(complex(moves[entry], moves[entry + 1])) > abs(sway_pu[bus]):
                sway_pu[bus] = complex(moves[entry], moves[entry + 1])
    return sway_pu

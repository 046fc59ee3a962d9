"""The UTC second from a GPS receiver's RMC and ZDA sentences, of any talker. Nothing here allocates."""

from .timekeeper import Second

_DOLLAR, _STAR, _COMMA, _DOT, _ZERO = 36, 42, 44, 46, 48
_RMC, _ZDA = 0x524D43, 0x5A4441
_LONGEST = 96  # the standard says 82, which receivers with many decimals exceed
_FIELDS = 11
_MONTH_DAYS = b"\x1f\x1c\x1f\x1e\x1f\x1e\x1f\x1f\x1e\x1f\x1e\x1f"
_EARLIEST_DAY = 20089  # 2025-01-01. An earlier date comes from a receiver whose week number has wrapped
_WEEK_WRAP_DAYS = 7 * 1024


def _days(year: int, month: int, day: int) -> int:
    """Since 1970, or -1 for a date that does not exist or that receivers give before they know one."""
    leap = int(year % 4 == 0)
    if not (2006 <= year < 2080 and 1 <= month <= 12):
        return -1
    if not 1 <= day <= _MONTH_DAYS[month - 1] + leap * (month == 2):
        return -1
    days = 365 * (year - 1970) + (year - 1969) // 4 + leap * (month > 2) + day - 1
    for earlier in range(month - 1):
        days += _MONTH_DAYS[earlier]
    return days if days >= _EARLIEST_DAY else days + _WEEK_WRAP_DAYS


class Nmea:
    def __init__(self) -> None:
        self.second = Second()
        self._line, self._starts = bytearray(_LONGEST), bytearray(_FIELDS)
        self._length = -1  # while waiting for a dollar sign
        self._kind = 0
        self._has_fix = True  # ZDA does not say, so it is believed unless RMC says otherwise

    def feed(self, data: bytearray, count: int) -> bool:
        """Return True if these bytes complete a sentence that names a whole second, now in `second`."""
        line, length, named = self._line, self._length, False
        index = 0
        while index < count:
            if length < 0:  # most sentences are of no use, and bytecode is slow
                index = data.find(b"$", index, count)
                if index < 0:
                    break
            byte = data[index]
            index += 1
            if byte == _DOLLAR:
                length = 0
            else:
                line[length] = byte
                length += 1
                if length == 5:
                    self._kind = line[2] << 16 | line[3] << 8 | line[4]
                    if line[0] == 80 or (self._kind != _RMC and self._kind != _ZDA):  # P: proprietary
                        length = -1
                elif length > 7 and line[length - 3] == _STAR:
                    named = (self._split(length - 3) and self._read()) or named
                    length = -1
                elif length == _LONGEST:
                    length = -1
        self._length = length
        return named

    def _split(self, star: int) -> bool:
        """Find where the fields start, and return whether the checksum holds. Absent fields are empty."""
        line, checksum, field = self._line, 0, 1
        for index in range(star):
            checksum ^= line[index]
            if line[index] == _COMMA and field < _FIELDS:
                self._starts[field] = index + 1
                field += 1
        for absent in range(field, _FIELDS):
            self._starts[absent] = star + 1
        digits = b"0123456789abcdef"
        return line[star + 1] | 32 == digits[checksum >> 4] and line[star + 2] | 32 == digits[checksum & 15]

    def _number(self, field: int, digits: int) -> int:
        """The field's value, or -1 unless it has this many digits and nothing but zeros after a point."""
        line, at, value = self._line, self._starts[field], 0
        end = self._starts[field + 1] - 1
        if end < at + digits:
            return -1
        for index in range(at, end):
            digit = line[index] - _ZERO
            if index < at + digits and 0 <= digit <= 9:
                value = 10 * value + digit
            elif index < at + digits or line[index] != (_DOT if index == at + digits else _ZERO):
                return -1
        return value

    def _read(self) -> bool:
        if self._kind == _RMC:
            self._has_fix = self._line[self._starts[2]] == 65 and self._starts[3] == self._starts[2] + 2  # A
            date = self._number(9, 6)
            days = _days(2000 + date % 100, date // 100 % 100, date // 10000)
        else:
            days = _days(self._number(4, 4), self._number(3, 2), self._number(2, 2))
        time = self._number(1, 6)
        if time == 235960:  # Unix time gives a leap second no name of its own
            time -= 1
        hour, minute, second = time // 10000, time // 100 % 100, time % 100
        if not (self._has_fix and days >= 0 and 0 <= hour < 24 and minute < 60 and second < 60):
            return False
        second += 3600 * hour + 60 * minute
        in_128s = 675 * days + (second >> 7)  # whole, the second would not fit a small integer
        self.second.high, self.second.low = in_128s >> 9, (in_128s & 511) << 7 | second & 127
        return True

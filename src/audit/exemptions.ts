// The exemptions from blocking of fully encrypted flows (Wu et al., USENIX Security 2023), judged on the first TCP
// payload that a client sends.

const isPrintable = (byte: number): boolean => byte >= 0x20 && byte <= 0x7e;

function setBitsPerByte(flight: Buffer): number {
  let bits = 0;
  for (const byte of flight) for (let rest = byte; rest > 0; rest >>= 1) bits += rest & 1;
  return bits / flight.length;
}

const RULES: Record<string, (flight: Buffer) => boolean> = {
  'at most 3.4 or at least 4.6 set bits a byte': (flight) => {
    const bits = setBitsPerByte(flight);
    return bits <= 3.4 || bits >= 4.6;
  },
  'six printable bytes first': (flight) => flight.length >= 6 && flight.subarray(0, 6).every(isPrintable),
  'more than half printable': (flight) => flight.filter(isPrintable).length * 2 > flight.length,
  'a printable run longer than 20': (flight) => /[ -~]{21}/.test(flight.toString('latin1')),
  'a TLS or HTTP opening': (flight) => {
    const [type, major, minor = 0xff] = flight;
    const isTls = (type === 0x16 || type === 0x17) && major === 3 && minor <= 9;
    return isTls || /^(GET|PUT|POST|HEAD) /i.test(flight.toString('latin1', 0, 5));
  },
};

export interface FirstFlightResult {
  readonly flights: number;
  /** Those that meet at least one rule. */
  readonly exempt: number;
  readonly rules: readonly { readonly rule: string; readonly flights: number }[];
}

/** Each of `flights` is the first TCP payload of a connection. */
export function checkFirstFlights(flights: readonly Buffer[]): FirstFlightResult {
  return {
    flights: flights.length,
    exempt: flights.filter((flight) => Object.values(RULES).some((meets) => meets(flight))).length,
    rules: Object.entries(RULES).map(([rule, meets]) => ({ rule, flights: flights.filter(meets).length })),
  };
}

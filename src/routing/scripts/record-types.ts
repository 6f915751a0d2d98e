// Types of DNS record by name. Any other is written as in RFC 3597, such as TYPE99.
const NUMBERS = new Map(
  Object.entries({
    A: 1,
    NS: 2,
    CNAME: 5,
    SOA: 6,
    PTR: 12,
    MX: 15,
    TXT: 16,
    AAAA: 28,
    SRV: 33,
    NAPTR: 35,
    DS: 43,
    SSHFP: 44,
    RRSIG: 46,
    DNSKEY: 48,
    TLSA: 52,
    SVCB: 64,
    HTTPS: 65,
    CAA: 257,
  }),
);
const NAMES = new Map([...NUMBERS].map(([name, number]) => [number, name]));

export const typeName = (type: number): string => NAMES.get(type) ?? `TYPE${type}`;

export function typeNumber(name: string): number | undefined {
  return NUMBERS.get(name.toUpperCase()) ?? (Number(/^TYPE(\d{1,5})$/i.exec(name)?.[1]) || undefined);
}

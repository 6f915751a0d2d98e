// Countries from an mmdb file. Loaded on first use, for the sake of mmdb-lib.
import { Reader, type Response } from 'mmdb-lib';
import { BoundedMap } from '../../base/bounded-map.ts';
import { UsageError } from '../../base/errors.ts';
import { readIpv4 } from '../../net/ip.ts';

const MAX_CACHED_RECORDS = 4096;
const MAX_SAMPLED_NETWORKS = 4096;

/** MaxMind's shape, and the flat one of ip-location-db. */
interface CountryRecord {
  readonly country?: { readonly iso_code?: string };
  readonly registered_country?: { readonly iso_code?: string };
  readonly country_code?: string;
}

/** The code of an address's country, in capitals. Throws where the file is damaged. */
export type CountryOf = (address: string) => string | undefined;

function codeIn(found: unknown): string | undefined {
  const record = found as CountryRecord | null;
  return (record?.country_code ?? record?.country?.iso_code ?? record?.registered_country?.iso_code)?.toUpperCase();
}

/** A database of something else, such as network operators, would put every address in no country. */
function holdsOtherRecords(reader: Reader<Response>): boolean {
  const bytes = Buffer.alloc(4);
  let sawRecord = false;
  for (let next = 0, seen = 0; next < 2 ** 32 && seen < MAX_SAMPLED_NETWORKS; seen++) {
    bytes.writeUInt32BE(next);
    const [record, prefix] = reader.getWithPrefixLength(readIpv4(bytes, 0));
    if (codeIn(record)) return false;
    sawRecord ||= record !== null;
    next += 2 ** (32 - prefix);
  }
  return sawRecord;
}

export function readCountries(bytes: Buffer, path: string): CountryOf {
  let reader: Reader<Response>;
  let isOther: boolean;
  try {
    reader = new Reader(bytes, { cache: new BoundedMap(MAX_CACHED_RECORDS) });
    isOther = holdsOtherRecords(reader);
  } catch {
    throw new UsageError(`${path} is not a whole mmdb file: if it is compressed, unpack it`);
  }
  if (isOther) throw new UsageError(`${path} holds no countries: its records lack country.iso_code and country_code`);
  // The reader would take an IPv6 address's first 32 bits for an IPv4 address.
  const hasIpv6 = reader.metadata.ipVersion === 6;
  return (address) => (hasIpv6 || !address.includes(':') ? codeIn(reader.get(address)) : undefined);
}

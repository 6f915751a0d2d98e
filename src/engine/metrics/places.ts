// The place of a client, from mmdb files, with Outline's codes for what has none.
import { Reader, type Response } from 'mmdb-lib';
import { BoundedMap } from '../../base/bounded-map.ts';
import type { Context } from '../../base/context.ts';
import { at, UsageError } from '../../base/errors.ts';
import type { Place } from '../../base/tally.ts';
import type { MetricsOptions } from '../../config/metrics-schema.ts';
import { isGlobalUnicast } from '../../routing/refusals.ts';
import { readCountries } from '../../routing/rules/countries.ts';

const MOST_REMEMBERED_HOSTS = 4096;
/** Beyond this, a new place is known by its country alone. */
const MOST_PLACES = 2048;

type NetworkOf = (address: string) => Partial<Place>;

function readNetworks(bytes: Buffer, path: string): NetworkOf {
  let reader: Reader<Response>;
  try {
    reader = new Reader(bytes);
  } catch {
    throw new UsageError(`${path} is not a whole mmdb file: if it is compressed, unpack it`);
  }
  return (address) => {
    const record = reader.metadata.ipVersion === 6 || !address.includes(':') ? reader.get(address) : null;
    if (!record || !('autonomous_system_number' in record)) return {};
    return { asn: String(record.autonomous_system_number || ''), asorg: record.autonomous_system_organization };
  };
}

export function createLocator({ countries, networks }: MetricsOptions, context: Context): (host: string) => Place {
  const countryOf = countries
    ? at(['countries'], () => readCountries(context.readFile(countries), countries))
    : undefined;
  const networkOf = networks ? at(['networks'], () => readNetworks(context.readFile(networks), networks)) : undefined;
  const places = new Map<string, Place>();
  const remembered = new BoundedMap<string, Place>(MOST_REMEMBERED_HOSTS);

  function placeOf(location: string, { asn = '', asorg = '' }: Partial<Place> = {}): Place {
    const id = `${location} ${asn}`;
    const known = places.get(id);
    if (known) return known;
    if (asn !== '' && places.size >= MOST_PLACES) return placeOf(location);
    const place = { location, asn, asorg: String(asorg) };
    places.set(id, place);
    return place;
  }

  function lookUp(host: string): Place {
    try {
      if (!isGlobalUnicast(host)) return placeOf('XL');
      return placeOf(countryOf?.(host) || 'ZZ', networkOf?.(host));
    } catch {
      return placeOf('XD');
    }
  }

  return (host) => {
    let place = remembered.get(host);
    if (!place) {
      place = lookUp(host);
      remembered.set(host, place);
    }
    return place;
  };
}

// The only code of ours that runs inside a sandbox. Nothing trusts it: a script can change what it calls.
// A value crosses as [json, ...buffers], where {"$bytes": n} in the JSON stands for the nth of that array.

/** A function of the host's one entrance. It defines `winnow`, and gives the two ways into a module. */
export const PRELUDE = `(host, helpers) => {
  const { parse, stringify } = JSON;
  function pack(value) {
    const packed = [''];
    packed[0] = stringify([value], (_, inner) =>
      inner instanceof Uint8Array ? { $bytes: packed.push(inner.slice().buffer) - 1 } : inner);
    return packed;
  }
  const unpack = (packed) => parse(packed[0], packed.length === 1 ? undefined : (_, inner) =>
    typeof inner?.$bytes === 'number' ? new Uint8Array(packed[inner.$bytes]) : inner)[0];

  const winnow = {};
  for (const name of helpers.split(' ')) winnow[name] = (...given) => unpack(host(pack([name, given]))) ?? undefined;
  globalThis.winnow = Object.freeze(winnow);
  globalThis.console = { log: winnow.log, warn: winnow.log, error: winnow.log };

  return {
    list: (exports) => pack(Object.entries(exports).map(([name, value]) =>
      [name, typeof value === 'function' ? value.lineNumber ?? 1 : 0])),
    call(exports, packed) {
      const [hook, given] = unpack(packed);
      const result = exports[hook](...given);
      if (result instanceof Promise) throw new TypeError('a hook cannot be async');
      return pack(result);
    },
  };
}`;

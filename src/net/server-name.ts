// A ClientHello is [1][length 3][version 2][random 32], then the session id, the ciphers, the compression methods and
// the extensions, each after its length.
const SESSION_ID_AT = 38;
const SERVER_NAME = 0;

/** Where the name lies in a TLS ClientHello that is out of its records. Nothing if it has none, or is malformed. */
export function serverNameIn(hello: Buffer): { start: number; end: number } | undefined {
  try {
    let at = SESSION_ID_AT;
    for (const width of [1, 2, 1]) at += width + hello.readUIntBE(at, width);
    at += 2;
    while (hello.readUInt16BE(at) !== SERVER_NAME) at += 4 + hello.readUInt16BE(at + 2);
    // [type 2][length 2][length of the list 2][kind 1][length 2][name]
    const start = at + 9;
    const end = start + hello.readUInt16BE(at + 7);
    return start < end && end <= hello.length ? { start, end } : undefined;
  } catch {
    return undefined;
  }
}

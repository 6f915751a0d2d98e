// Several packets may share a datagram (RFC 9000, 12.2).
const LONG_HEADER = 0x80;
const [INITIAL, HANDSHAKE] = [0, 2];

/** Returns the value and the offset after it. */
function readVarint(bytes: Buffer, at: number): [number, number] {
  const end = at + (1 << (bytes.readUInt8(at) >> 6));
  let value = bytes.readUInt8(at) & 0x3f;
  for (let next = at + 1; next < end; next++) value = value * 256 + bytes.readUInt8(next);
  return [value, end];
}

/** The offset after the datagram's last Handshake packet, or 0. */
export function handshakeEnd(datagram: Buffer): number {
  let end = 0;
  try {
    for (let at = 0; at < datagram.length && datagram.readUInt8(at) & LONG_HEADER; ) {
      const type = (datagram.readUInt8(at) >> 4) & 3;
      // The version, and the two connection ids.
      at += 6 + datagram.readUInt8(at + 5);
      at += 1 + datagram.readUInt8(at);
      // The token, and the payload.
      for (let fields = type === INITIAL ? 2 : 1; fields > 0; fields--) {
        const [length, start] = readVarint(datagram, at);
        at = start + length;
      }
      if (type === HANDSHAKE) end = at;
    }
  } catch {
    // quiche judges what is malformed.
  }
  return end;
}

// obfs-tls1.2-ticket: the looks of a TLS 1.2 handshake, then data in records. It has no keys and proves nothing.
import { randomBelow } from '../../../crypto/random.ts';
import { BOUNDARY, type Emit, framed, NOTHING, pass, type Reading, u16 } from '../framer.ts';
import { malformed, noise, type Preset, type Stage, type StageContext } from '../preset.ts';

const hex = (text: string): Buffer => Buffer.from(text, 'hex');
const counted = (...parts: Buffer[]): Buffer => {
  const body = Buffer.concat(parts);
  return Buffer.concat([u16(body.length), body]);
};
const record = (head: Buffer, ...parts: Buffer[]): Buffer => Buffer.concat([head, counted(...parts)]);
/** The length has three bytes, of which the first is always 0 here. */
const message = (type: number, ...parts: Buffer[]): Buffer => record(Buffer.of(type, 0), ...parts);

const FIRST_HANDSHAKE = hex('160301');
const HANDSHAKE = hex('160303');
const CHANGE_CIPHER = hex('140303');
const DATA = hex('170303');
const MAX_RECORD_BYTES = 0x3fff;
const LEAST_HELLO_BYTES = 195;

/** The version, a random that starts with the time, and a session id. */
function helloStart(): Buffer {
  const random = noise(32);
  random.writeUInt32BE(Math.floor(Date.now() / 1000) % 2 ** 32);
  return Buffer.concat([hex('0303'), random, Buffer.of(32), noise(32)]);
}

function clientHello(name: string): Buffer {
  const suites = counted(hex('c02bc02fc02cc030cc14cc13c013c014009c009d002f0035000a'));
  const extensions = counted(
    hex('ff01000100'), // renegotiation_info
    record(hex('0000'), counted(record(hex('00'), Buffer.from(name)))), // server_name
    hex('00170000'), // extended_master_secret
    record(hex('0023'), noise(200 + randomBelow(201))), // session_ticket
    hex('000d00140012040308040401050308050501080606010201'), // signature_algorithms
    hex('0005000501000000000012000075500000'), // status_request, signed_certificate_timestamp, channel_id
    hex('000b00020100000a0006000400170018'), // ec_point_formats, supported_groups
  );
  return record(FIRST_HANDSHAKE, message(1, helloStart(), suites, hex('0100'), extensions));
}

const finish = (length: number): Buffer =>
  Buffer.concat([record(CHANGE_CIPHER, Buffer.of(1)), record(HANDSHAKE, noise(length))]);

function serverFlight(): Buffer {
  return Buffer.concat([
    record(HANDSHAKE, message(2, helloStart(), hex('c02f00'), counted(hex('ff010001000005000000170000')))),
    record(HANDSHAKE, message(4, hex('000004b0'), counted(noise(200 + randomBelow(56))))),
    finish(32 + randomBelow(9)),
  ]);
}

const inRecords = (data: Buffer): Buffer => framed(data, MAX_RECORD_BYTES, (piece) => [DATA, u16(piece.length), piece]);

/** Returns the length of its body. */
function* readRecord(head: Buffer, emit: Emit = () => {}): Reading<number> {
  if (!head.equals(yield head.length)) throw malformed('a TLS record is not of the kind that comes next');
  const length = (yield 2).readUInt16BE();
  yield* pass(length, emit);
  return length;
}

function* readData(emit: Emit): Reading {
  for (;;) {
    yield BOUNDARY;
    yield* readRecord(DATA, emit);
  }
}

function clientStage(name: string, { speak }: StageContext): Stage {
  let held: Buffer[] | undefined = [];
  return {
    get isHolding() {
      return held !== undefined;
    },
    encode(data) {
      if (!held) return inRecords(data);
      return held.push(inRecords(data)) === 1 ? clientHello(name) : NOTHING;
    },
    *read(emit) {
      for (const head of [HANDSHAKE, HANDSHAKE, CHANGE_CIPHER, HANDSHAKE]) yield* readRecord(head);
      const flight = Buffer.concat([finish(32), ...(held ?? [])]);
      held = undefined;
      speak(flight);
      return yield* readData(emit);
    },
  };
}

function serverStage({ speak }: StageContext): Stage {
  return {
    encode: inRecords,
    *read(emit) {
      if ((yield* readRecord(FIRST_HANDSHAKE)) < LEAST_HELLO_BYTES) throw malformed('the ClientHello is too short');
      speak(serverFlight());
      for (const head of [CHANGE_CIPHER, HANDSHAKE]) yield* readRecord(head);
      return yield* readData(emit);
    },
  };
}

export function tlsDisguise(names: readonly string[]): Preset {
  return {
    stage: (context) =>
      context.isClient ? clientStage(names[randomBelow(names.length)] as string, context) : serverStage(context),
  };
}

// One module, evaluated in a machine of its own. Only copies of plain data cross, either way.
import type { QuickJSContext, QuickJSHandle, VmCallResult } from 'quickjs-emscripten-core';
import { messageOf } from '../../base/errors.ts';
import type { Helpers } from './helpers.ts';
import type { Machine } from './machine.ts';
import { PRELUDE } from './prelude.ts';

const FILE = 'script';
const PLACE = /[( ]script:(\d+)/;
const MAX_MESSAGE_LENGTH = 300;
/** One buffer can be named many times, so the sandbox's own size is no bound on the copies. */
const MAX_BYTES_OUT = 16 * 1024 * 1024;

/** What a script threw. */
export class Thrown extends Error {
  readonly line: number | undefined;

  constructor(value: unknown) {
    const { name, message, stack = '' } = Object(value);
    const text = typeof message === 'string' ? `${name}: ${message}` : `it threw ${JSON.stringify(value)}`;
    super(text.slice(0, MAX_MESSAGE_LENGTH));
    this.line = Number(PLACE.exec(String(stack))?.[1]) || undefined;
  }
}

export class Sandbox {
  /** The line of each exported function, and 0 for any other export. */
  readonly exported: ReadonlyMap<string, number>;
  private readonly machine: Machine;
  private readonly context: QuickJSContext;
  private readonly exports: QuickJSHandle;
  private readonly entrance: QuickJSHandle;

  /** Like `call`, it throws a Thrown or a Breakdown. */
  constructor(machine: Machine, source: string, helpers: Helpers, isPatient: boolean) {
    this.machine = machine;
    this.context = machine.context;
    [this.exports, this.entrance, this.exported] = machine.run(
      () => {
        const ways = this.prepare(helpers);
        const [list, call] = [this.context.getProp(ways, 'list'), this.context.getProp(ways, 'call')];
        const exports = this.evaluate(source);
        return [exports, call, new Map(this.invoke(list, exports) as [string, number][])] as const;
      },
      Thrown,
      isPatient,
    );
  }

  call(hook: string, given: readonly unknown[], isPatient: boolean): unknown {
    return this.machine.run(
      () => {
        const packed = this.pack([hook, given]);
        try {
          return this.invoke(this.entrance, this.exports, packed);
        } finally {
          packed.dispose();
        }
      },
      Thrown,
      isPatient,
    );
  }

  private prepare(helpers: Helpers): QuickJSHandle {
    const { context } = this;
    const host = context.newFunction('host', (packed) => {
      const [name, given] = this.unpack(packed) as [string, unknown[]];
      try {
        return this.pack(helpers.get(name)?.(...given));
      } catch (error) {
        // Made by the script's own constructor, so that it has the script's line.
        const message = JSON.stringify(`winnow.${name}: ${messageOf(error)}`);
        return { error: this.valueOf(context.evalCode(`new TypeError(${message})`, 'winnow')) };
      }
    });
    const prelude = this.valueOf(context.evalCode(PRELUDE, 'winnow', { type: 'global', strict: true }));
    const names = context.newString([...helpers.keys()].join(' '));
    return this.valueOf(context.callFunction(prelude, context.undefined, host, names));
  }

  private evaluate(source: string): QuickJSHandle {
    const { context } = this;
    const state = context.getPromiseState(this.valueOf(context.evalCode(source, FILE, { type: 'module' })));
    if (state.type === 'pending') throw new Thrown({ name: 'SyntaxError', message: 'a script cannot await' });
    return this.valueOf(state);
  }

  private invoke(target: QuickJSHandle, ...given: QuickJSHandle[]): unknown {
    const result = this.valueOf(this.context.callFunction(target, this.context.undefined, given));
    return result.consume((packed) => this.unpack(packed));
  }

  private valueOf(result: VmCallResult<QuickJSHandle>): QuickJSHandle {
    if (!result.error) return result.value;
    const thrown = new Thrown(this.context.dump(result.error));
    if (result.error.alive) result.error.dispose();
    throw thrown;
  }

  private pack(value: unknown): QuickJSHandle {
    const { context } = this;
    const packed = context.newArray();
    const put = (index: number, item: QuickJSHandle): void => item.consume((it) => context.setProp(packed, index, it));
    let count = 0;
    // A Buffer's own toJSON would spell out every byte before a replacer saw it.
    function marked(inner: unknown): unknown {
      if (inner instanceof Uint8Array) {
        put(++count, context.newArrayBuffer(new Uint8Array(inner).buffer));
        return { $bytes: count };
      }
      if (typeof inner !== 'object' || inner === null) return inner;
      if (Array.isArray(inner)) return inner.map(marked);
      return Object.fromEntries(Object.entries(inner).map(([key, each]) => [key, marked(each)]));
    }
    put(0, context.newString(JSON.stringify([marked(value)])));
    return packed;
  }

  private unpack(packed: QuickJSHandle): unknown {
    const { context } = this;
    const json = context.getProp(packed, 0).consume((text) => context.getString(text));
    let room = MAX_BYTES_OUT;
    return JSON.parse(json, (_, inner) => {
      const index = inner?.$bytes;
      if (typeof index !== 'number') return inner;
      const view = context.getProp(packed, index).consume((buffer) => context.getArrayBuffer(buffer));
      return view.consume(({ value }) => {
        room -= value.length;
        if (room < 0) throw new Thrown({ name: 'RangeError', message: 'more than 16 MiB of bytes at once' });
        return Buffer.from(value);
      });
    })[0];
  }
}

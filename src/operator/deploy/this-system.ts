import { codeOf } from '../../base/errors.ts';
import { findTool, runTool } from '../../device/tools.ts';
import { sockets } from '../../net/sockets/index.ts';
import type { System } from './system.ts';

/** The host that this runs on. `bind` is where the roles will listen. */
export const thisSystem = (bind = '0.0.0.0'): System => ({
  run: ([program, ...args]) => runTool(program, args),
  hasProgram: (name) => findTool(name) !== undefined,
  async isTaken({ network, port }) {
    try {
      const at = { host: bind, port };
      (
        await (network === 'tcp' ? sockets.listen(at, {}, (stream) => stream.abort()) : sockets.bindUdp(at, {}))
      ).close();
      return false;
    } catch (error) {
      return codeOf(error) === 'EADDRINUSE';
    }
  },
});

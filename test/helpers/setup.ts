import fc from 'fast-check';
import { enablePoisoning } from '../../src/net/scratch.ts';

enablePoisoning();
fc.configureGlobal({ seed: Number(process.env.SEED ?? 1) });

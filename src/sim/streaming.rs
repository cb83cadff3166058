//! Random runs in which a file that keeps changing is streamed to a volume's first version, through every fault.

use super::{
    client::{Client, Op},
    dice::Dice,
    image::Image,
    machine::Machine,
    model::EMPTY,
    seeds::misbehave,
    settle::settle,
    store::{LONGEST_FLIGHT, Weather},
    world::{Outcome, simulate},
};
use crate::{Result, error::lock, kernel::Streamed};
use futures::future::select;
use std::{
    pin::pin,
    sync::{Arc, Mutex, atomic::Ordering},
};
use tokio::time::sleep;

const PAGES: u32 = 40;

pub(super) fn run(seed: u64) -> Outcome {
    let dice = Dice::new(seed);
    let weather =
        Weather { stalls: dice.pick(&[0, 30]), failures: dice.pick(&[0, 3, 6]), ..Weather::default() };
    let halvings = dice.pick(&[0, 8, 10]);
    simulate(dice, weather, halvings, async |world| {
        world.interrupts.get_or_init(|| Dice::new(!seed));
        let (machine, file) = (Machine::new(&world, "app"), Arc::new(Mutex::new(Image::empty(4096))));
        *lock(&machine.upload_time) = world.dice.millis(0..100);
        let attempt = || {
            let file = file.clone();
            machine.process(world.config(), async move |client| stream(&client, &file).await.is_ok())
        };
        let attempts = async {
            for _ in 0..6 {
                attempt().await;
            }
        };
        select(pin!(attempts), pin!(misbehave(&world, &Mutex::new(vec![machine.clone()])))).await;
        world.calm.store(true, Ordering::Relaxed);
        lock(&machine.drive).heal();
        sleep(LONGEST_FLIGHT * 2).await;
        assert_eq!(attempt().await, Some(true), "it cannot finish");

        machine.run(vec![Op::Read, Op::Write(3), Op::Push], || world.config()).await;
        assert!(lock(&machine.failures).is_empty(), "it does not continue its own first version");
        settle(&world, &[machine]).await;
    })
}

/// Changes a few pages of `file`, and streams it unless an earlier attempt turns out to have succeeded.
async fn stream(client: &Client, file: &Mutex<Image>) -> Result<()> {
    let world = &client.world;
    if !world.finish(client.handle.prepare_to_stream(true)).await? {
        assert_eq!(client.look()?.base.0, 1, "the volume has a version that is not taken for this machine's");
        return Ok(());
    }
    let node = lock(&world.model).begin(EMPTY);
    let image = {
        let mut file = lock(file);
        let (is_new, changed) = (file.page_count() == 0, world.dice.roll(1..PAGES));
        let pages = (1..=PAGES).filter(|&page| is_new || page == changed || world.dice.one_in(20));
        pages.for_each(|page| file.write(page, std::iter::repeat(node)));
        file.clone()
    };
    lock(&world.model).propose(node, image.clone(), None);
    let stamps = (1..=PAGES).map(|page| image.page(page)[0].into()).collect();
    let read = Box::new(move |page, into: &mut [u8]| {
        into.copy_from_slice(&image.bytes(page));
        Ok(())
    });
    world.finish(client.handle.stream(Streamed { page_size: 4096, stamps, read })).await?;
    assert_eq!(client.look()?.node, node, "the first version is not what was streamed");
    Ok(())
}

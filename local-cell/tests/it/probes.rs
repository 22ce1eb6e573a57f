//! Finding a way past a connection that has died without closing.

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::watch,
};

use crate::support::{cell, connect, soon};

#[tokio::test]
async fn a_late_call_goes_on_over_a_new_connection_to_the_same_address() {
    let cell = cell().await;
    let proxy = cell.proxy_addresses()[0];
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let (freeze, frozen) = watch::channel(());
    // Each connection is forwarded until the next `freeze`, and then stays open and silent.
    tokio::spawn(async move {
        loop {
            let (mut near, _) = listener.accept().await.unwrap();
            let mut far = TcpStream::connect(proxy).await.unwrap();
            let mut frozen = frozen.clone();
            frozen.mark_unchanged();
            tokio::spawn(async move {
                tokio::select! {
                    biased;
                    _ = frozen.changed() => std::future::pending().await,
                    _ = copy_bidirectional(&mut near, &mut far) => {}
                }
            });
        }
    });
    let client = connect(address).await;
    client.put("/f", "old").await.unwrap();
    let session = client.session_id().unwrap();

    freeze.send(()).unwrap();
    soon(client.put("/f", "new")).await.unwrap();
    assert_eq!(client.get("/f").await.unwrap().contents, "new");
    assert_eq!(client.session_id().unwrap(), session);
    cell.stop().await;
}
